# shellcheck shell=sh
# In a sticky directory, only its owner and a file's owner may remove or rename the file.
# user: root
needs_root
install -d -m 1777 -o 603 d
as 601 601 sh -c 'umask 0; touch d/a d/b'
as 602 602 touch d/mine
refused 'Operation not permitted' as 602 602 unlink d/a
refused 'Operation not permitted' as 602 602 mv d/a d/c
refused 'Operation not permitted' as 602 602 mv d/mine d/a
as 601 601 unlink d/a
as 603 603 unlink d/b
prints mine ls d

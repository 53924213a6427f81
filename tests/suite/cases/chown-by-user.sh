# shellcheck shell=sh
# An owner may change the group to one of their own, and nothing else.
group=$(secondary_group)
touch f
refused 'Operation not permitted' chown 0 f
refused 'Operation not permitted' chgrp 64999 f
chgrp "$group" f
remount
prints "$(id -u) $group" stat -c '%u %g' f

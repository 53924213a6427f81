# shellcheck shell=sh
# A secondary group grants access, and lets its members keep the setgid bit.
# user: root
needs_root
mkdir -m 770 shared
chgrp 700 shared
as 601 700 touch shared/f
refused 'Permission denied' as 602 701 ls shared
for user in 601 602; do install -m 755 -o "$user" -g 700 /dev/null "f$user"; done
as 601 700 chmod 2755 f601
as 602 701 chmod 2755 f602
prints "$(printf '2755\n755')" stat -c %a f601 f602

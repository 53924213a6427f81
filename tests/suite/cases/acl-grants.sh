# shellcheck shell=sh
# An ACL grants access to whom it names, and chmod narrows it through the mask.
# user: root
needs_root
needs setfacl
echo secret >f
chmod 600 f
setfacl -m u:601:r,g:700:rw f
check() {
    prints 660 stat -c %a f
    prints secret as 601 601 cat f
    refused 'Permission denied' as 601 601 truncate -s 7 f
    as 602 700 truncate -s 7 f
    refused 'Permission denied' as 602 602 cat f
}
twice check
chmod g= f
refused 'Permission denied' as 601 601 cat f

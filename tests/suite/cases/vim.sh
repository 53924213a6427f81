# shellcheck shell=sh
# vim saves by overwriting, by renaming, and onto a read-only file, and leaves nothing else behind.
needs vim
for way in yes:640 no:640 auto:444; do
    echo old >f
    chmod "${way#*:}" f
    vim -es -u NONE -i NONE -c "set nocompatible writebackup backupskip= backupcopy=${way%:*} updatecount=1" \
        -c 'edit f' -c 's/old/new/' -c 'wq!'
    prints new cat f
    prints "${way#*:}" stat -c %a f
    prints f ls -A
done

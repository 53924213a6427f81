# shellcheck shell=sh
# When an ordinary user changes a file's contents, it loses setuid and setgid at once.
for change in 'echo x >>f' ': >f' 'truncate -s 1 f' 'fallocate -l 8192 f' 'fallocate -p -l 1 f' 'cp source f'; do
    echo data | tee source >f
    chmod 6755 f
    sh -c "$change"
    [ "$(stat -c %a f)" = 755 ] || fail "$change: left mode $(stat -c %a f)"
done
remount
prints 755 stat -c %a f

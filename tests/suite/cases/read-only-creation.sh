# shellcheck shell=sh
# Whoever creates a file may write through that descriptor whatever its mode, and may remove it.
for mask in 333 777 377; do
    (umask "$mask" && echo x >f && mkdir d && mkfifo p)
    prints 2 stat -c %s f
    refused 'Permission denied' truncate -s 0 f
    rm -f f p
    rmdir d
done
exec 3>f
chmod 0 f
echo still >&3
exec 3>&-
chmod 400 f
prints still cat f
cp -p f copy
prints still cat copy

# shellcheck shell=sh
# A file reaches one block short of 16 TiB, and no further.
[ "$(stat -f -c %S .)" = 4096 ] || skip "needs blocks of 4 KiB"
largest=17592186040320
printf x | dd of=f bs=1 seek=$((largest - 1)) status=none
refused 'File too large' truncate -s $((largest + 1)) f
refused 'File too large' dd if=/dev/zero of=f bs=1 count=1 oflag=append conv=notrunc
remount
prints "$largest" stat -c %s f
prints x tail -c 1 f

# shellcheck shell=sh
# Reading a file that was opened with O_NOATIME leaves its access time alone.
echo x >f
touch -a -d @1000 f
remount
prints x dd if=f iflag=noatime status=none
remount
prints 1000 stat -c %X f

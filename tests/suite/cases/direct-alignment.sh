# shellcheck shell=sh
# O_DIRECT takes whole sectors only, and a refused write changes no byte.
noise 8192 f
cp f "$HOME/before"
refused 'Invalid argument' dd if=/dev/zero of=f bs=1000 count=1 oflag=direct conv=notrunc
refused 'Invalid argument' dd if=/dev/zero of=f bs=4096 count=1 seek=8000 oflag=direct,seek_bytes conv=notrunc
refused 'Invalid argument' dd if=f of=/dev/null bs=1000 count=1 iflag=direct
dd if=f bs=512 iflag=direct status=none | cmp "$HOME/before" -

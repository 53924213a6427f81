# shellcheck shell=sh
# A link's target is kept exactly, at any length up to 4,095 bytes, and a loop is reported.
lengths='1 59 60 61 255 256 1000 4095'
for length in $lengths; do ln -s "$(repeat "$length" t)" "l$length"; done
refused 'File name too long' ln -s "$(repeat 4096 t)" over
ln -s loop loop
check() {
    for length in $lengths; do prints "$(repeat "$length" t)" readlink "l$length"; done
    refused 'Too many levels' cat loop
}
twice check

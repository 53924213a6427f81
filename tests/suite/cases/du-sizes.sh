# shellcheck shell=sh
# du gives true sizes for dense, sparse, tiny and empty files, before and after they reach the disk.
noise 1048576 dense
truncate -s 1G hollow sparse
printf x | dd of=sparse bs=1 seek=500000000 conv=notrunc status=none
printf x >tiny
: >empty
check() {
    between 1024 "$(allocated_kib dense)" 1056
    between 1 "$(allocated_kib sparse)" 16
    between 1 "$(allocated_kib tiny)" 4
    prints 0 allocated_kib hollow
    prints 0 allocated_kib empty
}
twice check

# shellcheck shell=sh
# A disk filled with tiny files refuses more, and takes more again once some are deleted.
[ "$(df_kib size)" -le 4194304 ] || skip "fills the disk, so needs one of at most 4 GiB"
ballast_kib=$(($(df_kib avail) - 4096))
[ "$ballast_kib" -le 0 ] || fallocate -l "${ballast_kib}K" ballast
mkdir d
count=0
while { printf x >"d/$count"; } 2>/dev/null; do count=$((count + 1)); done
holds "$count" -ge 100
refused 'No space left' sh -c 'head -c 8M /dev/zero >big'
rm -f big d/*[0-4]
for n in $(seq 20); do printf '%s' "$n" >"d/again$n"; done
check() {
    prints x cat d/99
    prints 20 cat d/again20
}
twice check

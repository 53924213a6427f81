# shellcheck shell=sh
# fallocate reserves, keeps the size, punches and zeroes.
touch kept
fallocate -l 256K plain
fallocate -n -l 256K kept
repeat 262144 x | tee punched >zeroed
fallocate -p -o 1000 -l 200000 punched
fallocate -z -o 1000 -l 200000 zeroed
check() {
    head -c 256K /dev/zero | cmp - plain
    prints 0 stat -c %s kept
    for name in plain kept zeroed; do between 256 "$(allocated_kib "$name")" 272; done
    between 60 "$(allocated_kib punched)" 80
    for name in punched zeroed; do
        { repeat 1000 x && head -c 200000 /dev/zero && repeat 61144 x; } | cmp - "$name"
    done
}
twice check

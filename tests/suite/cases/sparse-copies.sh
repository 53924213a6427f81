# shellcheck shell=sh
# Programs that skip holes drop no data, even from files that were only just written.
mkdir in
noise 300000 in/dense
printf x >in/tiny
truncate -s 8M in/hollow in/sparse
fallocate -l 1M in/reserved
for offset in 0 4095 700000; do
    for name in sparse reserved; do
        printf data | dd of="in/$name" bs=1 seek="$offset" conv=notrunc status=none
    done
done
check() {
    tar --sparse -cf "$HOME/archive" in
    holds "$(stat -c %s "$HOME/archive")" -lt 2000000
    mkdir out
    tar -C out -xf "$HOME/archive"
    cp -r --sparse=always in out/copied
    diff -r in out/in
    diff -r in out/copied
    rm -r out
}
twice check

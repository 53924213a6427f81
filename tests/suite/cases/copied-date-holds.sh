# shellcheck shell=sh
# A date set just after writing is not overwritten when the data reaches the disk.
noise 200000 "$HOME/old"
touch -d @0 "$HOME/old"
cp -p "$HOME/old" by-cp
tar -C "$HOME" -cf - old | tar -xf - 2>/dev/null
install -p "$HOME/old" by-install
check() {
    for name in by-cp old by-install; do
        prints 0.000000000 stat -c %.9Y "$name"
        prints 0.000000000 stat --cached=never -c %.9Y "$name"
    done
}
check
sync by-cp
twice check

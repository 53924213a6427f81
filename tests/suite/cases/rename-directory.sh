# shellcheck shell=sh
# A moved directory takes its contents along, and may replace an empty one. `..` and link counts follow.
mkdir -p from/d/inner to/empty
mv -T from/d to/empty
check() {
    holds -d to/empty/inner
    prints 2 stat -c %h from
    prints 3 stat -c %h to
    prints "$(stat -c %i to)" stat -c %i to/empty/..
}
twice check

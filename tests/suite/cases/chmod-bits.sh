# shellcheck shell=sh
# All twelve mode bits are kept.
modes='0 1 20 400 644 777 1000 2000 4000 7777'
for mode in $modes; do
    touch "f$mode"
    mkdir "d$mode"
    chmod "$mode" "f$mode" "d$mode"
done
check() {
    for mode in $modes; do
        prints "$mode" stat -c %a "f$mode"
        prints "$mode" stat -c %a "d$mode"
    done
}
twice check

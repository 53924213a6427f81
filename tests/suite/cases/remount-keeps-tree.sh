# shellcheck shell=sh
# Contents, inode numbers and metadata are the same after each remount.
describe() {
    find . -printf '%p %y %m %U %G %n %s %i %T@ %C@ %l\n' | sort
    find . -type f -exec cksum {} + | sort
}
for size in 0 1 4095 4096 4097 1048577; do
    mkdir "d$size"
    noise "$size" "d$size/f"
    ln "d$size/f" "hard$size"
    ln -s "d$size/f" "soft$size"
    before=$(describe)
    case $before in *"./soft$size l"*"$size ./hard$size"*) ;; *) fail "an incomplete description: $before" ;; esac
    remount
    prints "$before" describe
done

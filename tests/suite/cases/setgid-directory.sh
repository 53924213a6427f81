# shellcheck shell=sh
# A setgid directory hands its group to all that is made in it, and its setgid bit to directories.
group=$(secondary_group)
mkdir d
chgrp "$group" d
chmod g+s d
mkdir -p d/e/deeper
touch d/f outside
mkfifo d/p
ln -s f d/l
mv outside d/moved
check() {
    for name in d d/e d/e/deeper; do prints "2755 $group" stat -c '%a %g' "$name"; done
    for name in d/f d/p; do prints "644 $group" stat -c '%a %g' "$name"; done
    prints "$group" stat -c %g d/l
    prints "$(id -g)" stat -c %g d/moved
}
twice check

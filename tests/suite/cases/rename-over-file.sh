# shellcheck shell=sh
# Renaming over a file replaces that name alone; its other names and its readers keep the old contents.
echo new >a
echo old >b
ln b other
exec 3<b
mv a b
prints old cat <&3
exec 3<&-
check() {
    prints new cat b
    prints old cat other
    prints 1 stat -c %h other
    holds ! -e a
}
twice check

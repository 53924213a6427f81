# shellcheck shell=sh
# Each of 3,000 entries is listed exactly once while entries are removed or added around the reader.
compile change-while-listing
for change in unlink create; do
    mkdir "$change"
    (cd "$change" && seq -f 'entry-%g' 3000 | xargs touch)
done
remount
for change in unlink create; do
    "$HOME/change-while-listing" "$change" "$change" >"$HOME/seen"
    sort "$HOME/seen" >"$HOME/sorted"
    seq -f 'entry-%g' 3000 | sort | cmp - "$HOME/sorted"
done
rmdir unlink
prints 6000 count_entries create

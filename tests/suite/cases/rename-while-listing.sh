# shellcheck shell=sh
# A listing ends though the reader gives each entry a new place, and shows each entry that stayed put once.
compile change-while-listing
for change in rename move recreate; do
    mkdir "$change"
    (cd "$change" && seq 600 | sed 's/.*/entry-& stays-&/' | xargs touch)
    "$HOME/change-while-listing" "$change" "$change" | head -n 5000 >"$HOME/seen"
    holds "$(wc -l <"$HOME/seen")" -lt 5000
    grep stays "$HOME/seen" | sort >"$HOME/sorted"
    seq -f 'stays-%g' 600 | sort | cmp - "$HOME/sorted"
    prints 1200 count_entries "$change"
done

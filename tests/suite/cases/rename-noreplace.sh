# shellcheck shell=sh
# RENAME_NOREPLACE moves only to a free name.
compile rename
echo a >a
echo b >b
refused 'File exists' "$HOME/rename" noreplace a b
"$HOME/rename" noreplace a c
prints "$(printf 'b\na')" cat b c

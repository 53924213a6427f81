# shellcheck shell=sh
# Renaming a file onto itself, or onto another of its names, changes nothing.
compile rename
echo x >a
ln a b
"$HOME/rename" plain a a
"$HOME/rename" plain a b
prints "$(printf '2\n2')" stat -c %h a b

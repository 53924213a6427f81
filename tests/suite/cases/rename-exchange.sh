# shellcheck shell=sh
# RENAME_EXCHANGE swaps two names, even a file's and a directory's.
compile rename
mkdir -p left/x/inner right
echo file >right/y
refused 'No such file' "$HOME/rename" exchange right/y missing
"$HOME/rename" exchange left/x right/y
check() {
    prints file cat left/x
    holds -d right/y/inner
    prints "$(printf '2\n3')" stat -c %h left right
}
twice check

# shellcheck shell=sh
# A file made with O_TMPFILE has no name until it is linked.
compile temporary-file
"$HOME/temporary-file"
remount
prints named ls -A
prints kept cat named

# shellcheck shell=sh
# A rename that would lose a tree or mix kinds is refused.
compile rename
mkdir -p d/inner full/x
touch f
refused 'Is a directory' "$HOME/rename" plain f d
refused 'Not a directory' "$HOME/rename" plain d f
refused 'Directory not empty' "$HOME/rename" plain d full
refused 'Invalid argument' "$HOME/rename" plain d d/inner/d
refused 'No such file' "$HOME/rename" plain missing f
prints 3 count_entries .

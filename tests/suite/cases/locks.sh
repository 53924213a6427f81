# shellcheck shell=sh
# A lock belongs to the file, whichever name opens it, and ends with its descriptor.
touch f
ln f other
exec 3<f
flock -s 3
flock -n -s other true
prints 9 sh -c 'flock -n -E 9 -x other true; echo $?'
exec 3<&-
flock -n -x other true

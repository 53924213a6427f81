# shellcheck shell=sh
# unlink refuses a directory, but removes a symbolic link to one.
mkdir d
ln -s d l
refused 'Is a directory' unlink d
unlink l
prints d ls

# shellcheck shell=sh
# rmdir removes only an empty directory.
mkdir empty full
touch f full/f
ln -s empty l
refused 'Not a directory' rmdir f
refused 'Not a directory' rmdir l
refused 'Directory not empty' rmdir full
refused 'Invalid argument' rmdir empty/.
refused 'No such file' rmdir missing
prints 4 count_entries .

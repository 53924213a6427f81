# shellcheck shell=sh
# Taking a permission away denies just what it guards.
mkdir d
printf '#!/bin/sh\necho ran\n' >d/f
refused 'Permission denied' env d/f
chmod 500 d/f
prints ran d/f
refused 'Permission denied' truncate -s 0 d/f
chmod 200 d/f
refused 'Permission denied' cat d/f
chmod 500 d
refused 'Permission denied' touch d/new
refused 'Permission denied' unlink d/f
refused 'Permission denied' mv d/f out
chmod 300 d
refused 'Permission denied' ls d
touch d/new
chmod 600 d
refused 'Permission denied' stat d/f

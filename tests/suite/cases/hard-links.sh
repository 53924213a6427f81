# shellcheck shell=sh
# Hard links share one file, which lives until its last name goes.
mkdir d
echo one >a
ln a d/b
echo two >>d/b
prints "$(stat -c '2 %i' a)" stat -c '%h %i' d/b
refused 'Operation not permitted' link d e
rm a
remount
prints 1 stat -c %h d/b
prints "$(printf 'one\ntwo')" cat d/b

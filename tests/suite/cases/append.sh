# shellcheck shell=sh
# Appends from several processes never overwrite each other.
for writer in a b c d; do
    (for n in $(seq 200); do echo "$writer$n" >>f; done) &
done
wait
remount
prints 800 sh -c 'sort -u f | wc -l'

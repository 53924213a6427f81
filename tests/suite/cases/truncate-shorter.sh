# shellcheck shell=sh
# Truncating keeps exactly the bytes before the cut.
noise 300000 "$HOME/whole"
cp "$HOME/whole" f
for size in 299999 65536 4097 4096 4095 1 0; do
    truncate -s "$size" f
    head -c "$size" "$HOME/whole" | cmp - f
    cp f "at$size"
done
remount
for size in 299999 4097 1 0; do head -c "$size" "$HOME/whole" | cmp - "at$size"; done

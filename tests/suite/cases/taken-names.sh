# shellcheck shell=sh
# A name that is taken, by whatever kind of object, cannot be made again.
echo kept >f
mkdir d
ln -s nowhere l
mkfifo p
for name in f d l p; do
    refused 'File exists' mkdir "$name"
    refused 'File exists' mkfifo "$name"
    refused 'File exists' ln -sT x "$name"
    refused 'File exists' ln -T f "$name"
    refused 'File exists' dd if=/dev/null of="$name" conv=excl
done
prints kept cat f

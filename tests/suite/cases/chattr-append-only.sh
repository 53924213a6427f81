# shellcheck shell=sh
# user: root
# An append-only file only grows at its end, and an append-only directory only gains names.
needs_root
mkdir d
echo one | tee f other >/dev/null
chattr +a f d
remount
echo two >>f
noise 3000000 "$HOME/tail"
dd if="$HOME/tail" of=f bs=3000000 oflag=append conv=notrunc status=none
touch f d/new
mv other d
for change in 'echo x >f' 'echo x | dd of=f conv=notrunc' 'truncate -s 2 f' 'fallocate -p -l 2 f' 'rm -f f' 'mv f g' \
    'ln f g' 'chmod 600 f' 'touch -d 2001-01-01 f' 'setfattr -n user.b f' 'rm d/new' 'mv d/new d/old' 'mv d/new d/other'; do
    refused 'Operation not permitted' bash -c "$change"
done
printf 'one\ntwo\n' | cat - "$HOME/tail" | cmp - f
prints '' flags_of d/new

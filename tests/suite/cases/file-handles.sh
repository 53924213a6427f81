# shellcheck shell=sh
# user: root
# A handle finds its file after a rename and a remount. That of a deleted file stays stale when its inode is used again.
compile file-handle
handle() { "$HOME/file-handle" "$@"; }
mkdir -p a/b/c many
echo kept >a/b/f
seq -f many/%g 40 | xargs touch
for path in a/b/f a/b/c many/1 many/20 many/40; do handle save "$HOME/$(basename "$path")" "$path"; done
mv a/b/f a/g
rm many/*
check() {
    prints kept handle read "$HOME/f"
    prints "$PWD/a/b/c" handle path "$HOME/c"
    for gone in 1 20 40; do refused 'Stale file handle' handle read "$HOME/$gone"; done
}
twice check
seq -f many/%g 40 | xargs touch
twice check

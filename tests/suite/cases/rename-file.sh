# shellcheck shell=sh
# A renamed file keeps its inode, within a directory and between two.
mkdir d
echo x >a
inode=$(stat -c %i a)
mv a b
mv b d/c
check() {
    prints ./d/c find . -type f
    prints "$inode" stat -c %i d/c
    prints x cat d/c
}
twice check

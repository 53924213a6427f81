# shellcheck shell=sh
# Extended attributes are set, replaced, listed and removed, on files and directories.
needs setfattr getfattr
touch f
mkdir d
for name in f d; do
    setfattr -n user.a -v first "$name"
    setfattr -n user.a -v "$(repeat 2000 v)" "$name"
    setfattr -n user.empty "$name"
    setfattr -n user.gone -v x "$name"
    setfattr -x user.gone "$name"
done
refused 'Operation not permitted' setfattr -n trusted.a -v x f
refused 'Operation not supported' setfattr -n unknown.a -v x f
check() {
    for name in f d; do
        prints "$(printf '# file: %s\nuser.a\nuser.empty' "$name")" getfattr "$name"
        prints "$(repeat 2000 v)" getfattr --only-values -n user.a "$name"
        refused 'No such attribute' getfattr -n user.gone "$name"
    done
}
twice check

# shellcheck shell=sh
# user: root
# Not even root can change an immutable file, or the names in an immutable directory.
needs_root
mkdir d
echo kept | tee f d/inner other >/dev/null
setfattr -n user.a -v 1 f
chattr +i f d
check() {
    prints i flags_of f
    for change in 'echo x >>f' 'echo x >f' 'echo x | dd of=f conv=notrunc' 'truncate -s 9 f' 'fallocate -l 9000 f' \
        'rm -f f' 'mv f g' 'mv other f' 'ln f g' 'chmod 600 f' 'chown 1 f' 'touch f' 'setfattr -n user.b f' \
        'setfattr -x user.a f' 'setfacl -m u:1:r f' 'chattr +d f' 'touch d/new' 'mkdir d/new' 'ln -s f d/new' \
        'ln other d/new' 'mv other d' 'rm d/inner' 'mv d/inner g' 'mv d e' 'chmod 700 d'; do
        refused 'Operation not permitted' bash -c "$change"
    done
    prints kept cat f
    echo more >>d/inner
}
twice check
chattr -i f d
rm -r f d

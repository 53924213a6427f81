# shellcheck shell=sh
# An owner can set the flags that protect nothing. New files inherit them, and no-atime holds the access time.
mkdir d
chattr +dASD d
refused 'Operation not permitted' chattr +i d
refused 'Operation not permitted' chattr +a d
mkdir d/d
echo text >d/f
refused 'Operation not supported' chattr +C d/f
touch -a -d 2001-01-01 d/f d/d
check() {
    prints SDdA flags_of d/d
    prints SdA flags_of d/f
    cat d/f >/dev/null
    ls d/d
    prints '978307200 978307200 ' stat --printf '%X ' d/f d/d
}
twice check
chattr -A d/f
remount
cat d/f >/dev/null
remount
holds "$(stat -c %X d/f)" -gt 978307200

# shellcheck shell=sh
# A name may have 255 bytes. Every call refuses one of 256.
compile rename
longest=$(repeat 254 n)
echo x >"${longest}f"
mkdir "${longest}d"
ln -s x "${longest}l"
ln "${longest}f" "${longest}h"
for command in touch mkdir mkfifo stat cat unlink rmdir 'ln -s x' "link ${longest}f" "$HOME/rename plain ${longest}f"; do
    refused 'File name too long' sh -c "$command ${longest}xx"
done
check() {
    prints "$(printf '%s\n' "${longest}d" "${longest}f" "${longest}h" "${longest}l")" ls
    prints x cat "${longest}h"
    prints 255 stat -f -c %l .
}
twice check

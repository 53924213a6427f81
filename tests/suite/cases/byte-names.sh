# shellcheck shell=sh
# A name may hold any byte but NUL and the slash; case and Unicode forms stay distinct.
names="$(seq 1 46; seq 48 255)"
name() {
    printf 'a%bz' "\\0$(($1 / 64))$(($1 / 8 % 8))$(($1 % 8))"
}
for byte in $names; do echo "$byte" >"$(name "$byte")"; done
echo composed >"$(printf '\303\251')"
echo decomposed >"$(printf 'e\314\201')"
check() {
    prints 256 count_entries .
    prints "$names" sh -c 'cat a?z'
    prints 255 cat "$(name 255)"
    prints composed cat "$(printf '\303\251')"
}
twice check

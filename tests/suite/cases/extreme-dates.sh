# shellcheck shell=sh
# Dates before 1970 and after 2038 are exact to the nanosecond, on every kind of object.
dates='-0.500000000 -1.000000000 -2000000000.000000001 0.000000001 2147483648.000000000 7258118400.999999999'
for date in $dates; do
    touch "f$date"
    mkdir "d$date"
    ln -s x "l$date"
    touch -h -d "@$date" "f$date" "d$date" "l$date"
done
check() {
    for date in $dates; do
        for kind in f d l; do prints "$date $date" stat -c '%.9X %.9Y' "$kind$date"; done
    done
}
twice check

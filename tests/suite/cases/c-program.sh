# shellcheck shell=sh
# A C program, itself stored here, opens, writes and reads.
compile read-write
cp "$HOME/read-write" program
remount
./program
remount
prints 'hello, disk!' cat f

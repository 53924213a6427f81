# shellcheck shell=sh
# A FIFO carries data between processes.
mkfifo p
remount
echo through >p &
prints through cat p
wait

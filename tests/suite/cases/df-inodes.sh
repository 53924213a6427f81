# shellcheck shell=sh
# The total of `df -i` stays still, and the used count follows the files.
inodes() { df --output="$1" . | tail -n 1 | tr -d ' '; }
total=$(inodes itotal) used=$(inodes iused)
noise 1048576 f
mkdir d
prints "$total" inodes itotal
prints $((used + 2)) inodes iused

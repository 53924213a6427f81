# shellcheck shell=sh
# A shared mapping, read and write all see the same bytes.
compile shared-mapping
"$HOME/shared-mapping"
remount
prints mappedwrittenlate tr -d '\0' <f

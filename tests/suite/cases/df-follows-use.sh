# shellcheck shell=sh
# Used space rises with a write and returns with the delete, with no sync in between.
remount
for release in 'rm f' 'truncate -s 0 f' 'fallocate -p -l 1M f' 'mv empty f'; do
    touch f empty
    before=$(df_kib used)
    noise 1048576 f
    between $((before + 1008)) "$(df_kib used)" $((before + 1088))
    sh -c "$release"
    between $((before - 16)) "$(df_kib used)" $((before + 16))
done

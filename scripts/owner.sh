# shellcheck shell=sh
# Sourced in the package's folder by the scripts that write there. What they make under sudo goes to the folder's
# owner, who could otherwise neither rebuild nor remove it.
leave_to_owner() {
  [ "$(id -u)" -eq 0 ] && [ ! -O . ] || return 0
  find build dist node_modules prebuilt -user 0 \( -type d -o -links 1 \) \
    -exec chown -h "$(stat -c %u:%g .)" {} + 2>/dev/null || true
}
trap leave_to_owner EXIT

#!/usr/bin/env bash
# Builds a .deb and a tarball into target/packages, for this machine's architecture and C library.
#
#   configs/package.sh                        builds a release, and packs it
#   configs/package.sh --features msk-iam     the same, with these arguments for `cargo build`
#   BINARY=path/to/fkrelay configs/package.sh packs that binary
set -euo pipefail
binary=${BINARY:+$(realpath -e "$BINARY")}
cd "$(dirname "$0")/.."
umask 022
if [ -z "$binary" ]; then
  cargo build --release --locked --bin fkrelay --target-dir target "$@"
  binary=$PWD/target/release/fkrelay
fi
# fkrelay reads its settings before any command, and the builder's own must not get in the way.
unset "${!FKRELAY_@}"
version=$("$binary" --version | cut -d' ' -f2)
packages=$PWD/target/packages
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The files as they lie under /usr or /usr/local.
name=fkrelay-$version-linux-$(uname -m)
tree=$work/$name
put() { install -D -m 644 /dev/stdin "$tree/$1"; }
install -D -s "$binary" "$tree/bin/fkrelay"
put lib/systemd/system/fkrelay.service <configs/fkrelay.service
"$binary" completions bash | put share/bash-completion/completions/fkrelay
"$binary" completions fish | put share/fish/vendor_completions.d/fkrelay.fish
"$binary" completions zsh | put share/zsh/site-functions/_fkrelay
"$binary" man-pages "$work/man"
for page in "$work"/man/*; do gzip -9n <"$page" | put "share/man/man1/${page##*/}.gz"; done
install -D -m 644 -t "$tree/share/fkrelay" configs/*.toml configs/alerts.yml configs/dashboard.json schemas/*.json
install -D -m 644 -t "$tree/share/doc/fkrelay" README.md CHANGELOG.md
install -D -m 644 -t "$tree/share/doc/fkrelay/docs" docs/*
cat LICENSE-MIT LICENSE-APACHE | put share/doc/fkrelay/copyright

# Only one version is left there, so that `fkrelay_*.deb` names one file.
mkdir -p "$packages"
rm -f "$packages"/fkrelay_*.deb "$packages"/fkrelay-*.tar.gz
tar -czf "$packages/$name.tar.gz" -C "$work" --owner=0 --group=0 --sort=name "$name"
echo "$packages/$name.tar.gz"

if ! command -v dpkg-shlibdeps >/dev/null; then
  echo "SKIPPED: the .deb, which needs Debian's package dpkg-dev" >&2
  exit 0
fi
root=$work/debian/fkrelay
install -D -t "$root/DEBIAN" configs/debian/{postinst,prerm,postrm}
mv "$tree" "$root/usr"
mv "$root/usr/share/zsh/"{site-functions,vendor-completions}
sed -i 's|/usr/local/bin/|/usr/bin/|' "$root/usr/lib/systemd/system/fkrelay.service"
cd "$work"
# dpkg-shlibdeps wants to be in a source package.
touch debian/control
libraries=$(dpkg-shlibdeps -O "$root/usr/bin/fkrelay")
architecture=$(dpkg --print-architecture)
cat >"$root/DEBIAN/control" <<END
Package: fkrelay
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-fkrelay} <${DEBEMAIL:-root@localhost}>
Section: database
Priority: optional
Installed-Size: $(du -sk "$root/usr" | cut -f1)
Depends: adduser, ca-certificates, ${libraries#*=}
Description: foreign-key cascades for the MySQL and MariaDB binlog
 InnoDB leaves cascades out of the binlog. fkrelay adds the missing child
 deletes and updates, and republishes the stream to Kafka or to replicas.
END
deb=$packages/fkrelay_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$deb" >/dev/null
echo "$deb"

# `make mount` is the way in. Any of these can be set on the command line.
IMAGE ?= disk.img
SIZE ?= 1G
MOUNTPOINT ?= mnt
OPTIONS ?=
PREFIX ?= /usr/local
# mount(8) and umount(8) look for their helpers in /sbin and nowhere else.
SBINDIR ?= $(if $(filter /usr /usr/local,$(PREFIX:/=)),$(realpath /sbin),$(PREFIX)/sbin)

CARGO_TARGET_DIR ?= target
RELEASE := $(CARGO_TARGET_DIR)/release/platterfs
BINARY ?= $(RELEASE)
HELPERS := $(foreach tool,mount umount mkfs fsck,$(tool).platterfs $(tool).fuse.platterfs $(tool).fuseblk.platterfs)
SHARE = $(DESTDIR)$(PREFIX)/share
# Without root, the tests that need it are counted as skipped. In CI they run, and so fail.
SKIPS := $(if $(filter true,$(CI))$(filter 0,$(shell id -u)),,-E 'not test(/_as_root$$/)')
NEXTEST := cargo nextest run --locked --cargo-profile checked $(SKIPS)

export TOOLS_DIR := $(abspath $(CARGO_TARGET_DIR))/tools
export PATH := $(TOOLS_DIR)/bin:$(PATH)

.PHONY: build mount unmount tools lint test soak bench install uninstall clean
.NOTPARALLEL:

build: $(RELEASE)

# A rule with real sources, so that `sudo make install` after `make` needs no cargo.
$(RELEASE): Cargo.toml Cargo.lock $(shell find src -type f)
	cargo build --release --locked
	@touch $@

mount: $(BINARY)
	@mkdir -p "$(MOUNTPOINT)" 2>/dev/null || true
	@test -e "$(IMAGE)" || "$(BINARY)" mkfs "$(IMAGE)" --size "$(SIZE)"
	@if "$(BINARY)" stats "$(MOUNTPOINT)" >/dev/null 2>&1; then \
		echo "$(MOUNTPOINT) is mounted already; 'make unmount' ends that"; \
	else \
		"$(BINARY)" mount "$(IMAGE)" "$(MOUNTPOINT)" -o "$(OPTIONS)" && \
		echo "$(IMAGE) is mounted on $(MOUNTPOINT); 'make unmount' ends that"; \
	fi

unmount: $(BINARY)
	"$(BINARY)" unmount "$(MOUNTPOINT)"

tools:
	scripts/install-tools test

lint: tools
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --no-default-features -- -D warnings
	cargo clippy --locked --no-default-features --features trial -- -D warnings
	scripts/lint-scripts

test: lint
	$(NEXTEST)
	cargo test --locked --profile checked --doc

soak:
	scripts/install-tools soak
	$(NEXTEST) --profile soak --run-ignored only
	tests/old-kernel/suite
	fuzz/run

bench:
	scripts/install-tools bench
	bench/run

install: $(BINARY)
	install -D -m 755 "$(BINARY)" "$(DESTDIR)$(PREFIX)/bin/platterfs"
	umask 022 && "$(BINARY)" manuals "$(SHARE)" && mkdir -p "$(DESTDIR)$(SBINDIR)"
	for helper in $(HELPERS); do \
		ln -sfr "$(DESTDIR)$(PREFIX)/bin/platterfs" "$(DESTDIR)$(SBINDIR)/$$helper" || exit; \
	done

uninstall:
	for helper in $(HELPERS); do rm -f "$(DESTDIR)$(SBINDIR)/$$helper" || exit; done
	rm -f "$(DESTDIR)$(PREFIX)/bin/platterfs" "$(SHARE)"/man/man1/platterfs.1 "$(SHARE)"/man/man1/platterfs-*.1
	rm -f "$(SHARE)/bash-completion/completions/platterfs" "$(SHARE)/zsh/site-functions/_platterfs" \
		"$(SHARE)/fish/vendor_completions.d/platterfs.fish"

# Only what was built. An image is its user's, wherever it lies.
clean:
	rm -rf $(foreach part,debug release checked doc package nextest tools tmp,"$(CARGO_TARGET_DIR)/$(part)")
	rm -rf fuzz/target bench/ceiling/target bench/__pycache__

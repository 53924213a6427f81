//! The Makefile, the installed helpers, the help texts, and `cargo install`.

use std::process::Command;

use crate::support::{BINARY, OrdinaryUser, Run, Scratch, isolated, platterfs, require_root};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// A script in which `make` is the project's, and takes the binary that is under test.
fn with_make(scratch: &Scratch, script: &str) -> Command {
    let make = r#"make() { command make -s -C "$PROJECT" BINARY="$BINARY" "$@"; }"#;
    let mut command = scratch.sh(&format!("{make}\n{script}"));
    command.env("PROJECT", PROJECT).env("BINARY", BINARY).env_remove("MAKEFLAGS");
    command
}

#[test]
fn make_mount_makes_an_image_once_and_make_clean_spares_it() {
    let script = r#"
        export IMAGE=$PWD/target/disk.img MOUNTPOINT=$PWD/mnt SIZE=16M CARGO_TARGET_DIR=target
        mkdir -p target/release src
        make mount >/dev/null; echo kept >mnt/file
        make mount | grep -q already; make unmount
        command make -s -f "$PROJECT/Makefile" clean; ls target
        make mount >/dev/null; cat mnt/file; make unmount"#;
    assert_eq!(with_make(&Scratch::new(), script).succeeds(), "disk.img\nkept\n");
}

#[test]
fn make_install_honours_prefix_and_destdir_and_uninstall_undoes_it() {
    let script = r#"
        export DESTDIR="$PWD/stage here" PREFIX=/opt/fs
        make install; cd "$DESTDIR/opt/fs"
        sbin/mkfs.platterfs --help | grep -c 'Make a file system'
        man -l share/man/man1/platterfs-mount.1 | grep -c '^ *platterfs mount disk.img mnt -o'
        ls share/man/man1/platterfs{,-fsck,-disk-serve}.1 share/zsh/*/_platterfs share/fish/*/*.fish >/dev/null
        bash -c 'source share/bash-completion/completions/platterfs
                 COMP_WORDS=(platterfs unm) COMP_CWORD=1; _platterfs platterfs unm platterfs; echo $COMPREPLY'
        make uninstall; find "$DESTDIR" ! -type d"#;
    assert_eq!(with_make(&Scratch::new(), script).succeeds(), "1\n1\nunmount\n");
}

#[test]
fn the_system_s_own_tools_work_through_the_installed_helpers_as_root() {
    require_root();
    // The installation goes to a layer over /sbin that only this namespace sees.
    let script = r#"
        mkdir mnt layer; mount -t tmpfs none layer; mkdir layer/{upper,work}
        mount -t overlay none -o "lowerdir=/sbin/,upperdir=$PWD/layer/upper,workdir=$PWD/layer/work" /sbin
        make install PREFIX="$PWD/prefix" SBINDIR=/sbin; PATH=/usr/bin:/bin:/sbin
        truncate -s 16M disk.img; mkfs -t platterfs disk.img >/dev/null
        echo "$PWD/disk.img $PWD/mnt platterfs defaults,noauto,nofail,volatile 0 2" >fstab
        for how in '-t platterfs disk.img' '-t fuse.platterfs -o volatile,seek-delay=2ms disk.img' '-T fstab'; do
            mount $how mnt
            test "$(findmnt -no SOURCE,FSTYPE mnt | xargs | sed s/fuseblk/fuse/)" = "$PWD/disk.img fuse.platterfs"
            echo "$how" >>mnt/file; umount mnt
            # A copy takes no lock, so it is whole only if umount has waited.
            cp disk.img copy.img; fsck -t platterfs -a "$PWD/copy.img" >/dev/null
            mount -r -t platterfs copy.img mnt; test "$(tail -1 mnt/file)" = "$how"; umount "$PWD/copy.img"
        done
        code() { "$@" 2>/dev/null || echo $?; }
        code mount -t platterfs missing.img mnt
        code mount -t platterfs -o wrong disk.img mnt
        mount -f -t platterfs disk.img mnt; ls mnt
        mount -s -t platterfs -o wrong disk.img mnt
        exec 3<mnt/file; code umount mnt; umount -l mnt; ls mnt; wc -l <&3"#;
    assert_eq!(isolated(&with_make(&Scratch::new(), script)).succeeds(), "32\n1\n32\n3\n");
}

#[test]
fn the_walk_throughs_in_the_manual_work() {
    follow_page(include_str!("../../../docs/mounting.md"));
    follow_page(include_str!("../../../docs/drive.md"));
    follow_page(include_str!("../../../docs/fault.md"));
}

/// Runs a page's `$ ` commands, which must print each line that it shows without a number.
fn follow_page(manual: &str) {
    let commands: Vec<&str> = manual.lines().filter_map(|line| line.strip_prefix("$ ")).collect();
    let output = Scratch::new().sh(&commands.join("\n")).succeeds();
    let shown = manual.split("```console").skip(1).flat_map(|rest| rest.split("```").next().unwrap().lines());
    for line in shown.filter(|line| !line.starts_with("$ ") && !line.contains(|it: char| it.is_ascii_digit()))
    {
        assert!(output.contains(line), "{line:?} is not in {output}");
    }
}

#[test]
fn every_command_s_help_has_an_example() {
    let (mut commands, mut checked) = (vec![Vec::<String>::new()], 0);
    while let Some(command) = commands.pop() {
        let help = platterfs().args(&command).arg("--help").succeeds();
        let examples = help.split_once("Example").map_or("", |(_, examples)| examples);
        assert!(examples.contains("platterfs "), "{command:?} has no example");
        let listed =
            help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
        let names = listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help");
        commands.extend(names.map(|name| [&command[..], &[name.into()]].concat()));
        checked += 1;
    }
    assert!(checked >= 18, "only {checked} commands were found");
}

/// Installs with `script`, and mounts with the result from outside the checkout.
fn installs_and_mounts(script: &str) {
    let scratch = Scratch::new();
    let mut install = scratch.sh(script);
    install.env("PROJECT", PROJECT).env("CARGO_TARGET_DIR", scratch.join("build"));
    install.start().wait_for(std::time::Duration::from_secs(3600)).exits(0);
    let script = "PATH=$PWD/root/bin:/usr/bin:/bin; mkdir mnt; platterfs mkfs -q disk.img
                  platterfs mount disk.img mnt; echo hello >mnt/file; cat mnt/file; platterfs unmount mnt";
    assert_eq!(scratch.sh(script).succeeds(), "hello\n");
}

#[test]
#[ignore = "long"]
fn soak_cargo_installs_from_git() {
    installs_and_mounts(r#"cargo install --locked --root root --git "file://$PROJECT" platterfs"#);
}

#[test]
#[ignore = "long"]
fn soak_cargo_installs_the_packaged_crate() {
    installs_and_mounts(
        r#"cargo package --locked --no-verify --allow-dirty --manifest-path "$PROJECT/Cargo.toml"
           tar -xf build/package/platterfs-*.crate
           cargo install --locked --root root --path platterfs-*/"#,
    );
}

#[test]
fn the_readmes_commands_work_for_an_ordinary_user_with_nothing_installed() {
    let blocks =
        include_str!("../../../README.md").split("```").filter_map(|block| block.strip_prefix("sh\n"));
    let user = OrdinaryUser::new();
    std::fs::write(user.home().join("Makefile"), include_str!("../../../Makefile")).unwrap();
    // The home becomes a checkout that is already built, and the binary leaves the search path.
    let checkout = r#"mkdir -p src target/release; touch Cargo.toml Cargo.lock
                      cp "$(type -P platterfs)" target/release; PATH=/usr/bin:/bin
                      unset CARGO_TARGET_DIR MAKEFLAGS"#;
    let tour: String = blocks.collect();
    let printed = user.sh(&format!("{checkout}\n{tour}platterfs inspect tour.img tree")).succeeds();
    for expected in ["disk.img is mounted on", "create /greeting", "seeks", "Yes kept", "PASSED", " a\n"] {
        assert!(printed.contains(expected), "{expected} is not in {printed}");
    }
    assert!(user.home().join("tour.html").exists());
    assert!(!printed.contains(" b\n"), "{printed}");
}

#[test]
fn the_changelog_starts_with_this_version() {
    let mut headings = include_str!("../../../CHANGELOG.md").lines().filter_map(|it| it.strip_prefix("## "));
    assert_eq!(platterfs().arg("--version").succeeds(), format!("platterfs {}\n", headings.next().unwrap()));
}

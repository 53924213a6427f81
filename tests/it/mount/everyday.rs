//! Ordinary work with ordinary programs, on disks of every size.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::statvfs::statvfs;

use crate::support::{Disk, Mount, OrdinaryUser, Run, Scratch, eventually};

fn free_bytes(mount: &Mount) -> u64 {
    let usage = statvfs(mount.path()).unwrap();
    usage.blocks_available() * usage.fragment_size()
}

#[test]
fn the_c_headers_survive_tar_git_and_a_remount() {
    let disk = Disk::new("--size 2G");
    let describe = "find . ! -type d -printf '%p %y %m %s %l %Ts\\n' | sort";
    let mount = disk.mount("");
    mount
        .sh("export GIT_CONFIG_GLOBAL=/dev/null
             tar -C /usr -c include | tar -xp
             git init -q; git config gc.auto 0; git -c core.compression=0 add include
             git -c user.name=test -c user.email=test@example.com -c maintenance.auto=false commit -qm headers")
        .succeeds();
    mount.unmount();
    disk.assert_clean();

    let mount = disk.mount("");
    let original = mount.sh(&format!("cd /usr/include; {describe}")).succeeds();
    assert!(original.lines().count() > 1000);
    assert!(mount.sh(&format!("cd include; {describe}")).succeeds() == original);
    mount.sh("diff -r --no-dereference /usr/include include; git fsck --strict").succeeds();
    assert_eq!(mount.sh("git status --porcelain").succeeds(), "");
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn a_file_edited_in_nano_is_saved() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    fs::write(mount.join("notes"), "old\n").unwrap();
    let tmux = |words: &str| disk.scratch.sh(&format!("tmux -S tmux.socket -f /dev/null {words}"));
    // In the foreground, the server is this test's to end.
    let _server = tmux("-D").start();
    eventually("tmux", || disk.scratch.join("tmux.socket").exists());
    let shows = |text| eventually(text, || tmux("capture-pane -p").succeeds().contains(text));
    tmux("new-session -d 'nano --ignorerc mnt/notes'").succeeds();
    shows("old");
    tmux("send-keys 'new ' C-o").succeeds();
    shows(": mnt/notes");
    tmux("send-keys Enter").succeeds();
    shows("Wrote 1 line");
    tmux("send-keys C-x").succeeds();
    eventually("nano to end", || tmux("has-session").run().code != 0);
    mount.unmount();
    assert_eq!(fs::read_to_string(disk.mount("").join("notes")).unwrap(), "new old\n");
}

#[test]
fn the_smallest_disks_hold_half_their_size_and_give_it_back() {
    for (cylinders, sectors, sector_bytes) in [(16, 64, 256), (16, 64, 512), (256, 16, 256), (16, 16, 4096)] {
        let disk =
            Disk::new(&format!("--cylinders {cylinders} --sectors {sectors} --sector-size {sector_bytes}"));
        let size = cylinders * sectors * sector_bytes;
        assert_eq!(fs::metadata(&disk.image).unwrap().len(), size as u64);
        let half: Vec<u8> = (0..size / 2).map(|index| (index % 251) as u8).collect();
        let mount = disk.mount("");
        let empty = free_bytes(&mount);
        fs::write(mount.join("half"), &half).unwrap();
        mount.unmount();

        let mount = disk.mount("");
        assert!(fs::read(mount.join("half")).unwrap() == half);
        for _ in 0..50 {
            fs::remove_file(mount.join("half")).unwrap();
            assert_eq!(free_bytes(&mount), empty);
            fs::write(mount.join("half"), &half).unwrap();
        }
        mount.unmount();
        disk.assert_clean();
    }
}

#[test]
fn a_full_disk_fails_the_write_itself_and_has_room_straight_after_rm() {
    let disk = Disk::new("--size 1M");
    let mount = disk.mount("");
    let error = fs::write(mount.join("0"), vec![1; 2 << 20]).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    let most = vec![2; fs::metadata(mount.join("0")).unwrap().len() as usize * 3 / 4];
    for round in 0..50 {
        let next = mount.join((round + 1).to_string());
        let file = fs::File::create(next).unwrap();
        fs::remove_file(mount.join(round.to_string())).unwrap();
        assert_eq!(nix::unistd::write(&file, &most), Ok(most.len()));
    }
    mount.unmount();
    disk.assert_clean();
}

#[test]
fn formatting_and_mounting_a_terabyte_touch_next_to_nothing() {
    let disk = Disk::new("--size 1T");
    let mount = disk.mount("");
    assert!(free_bytes(&mount) > 1000 << 30);
    mount.sh("echo hello >file; sync file").succeeds();
    assert!(mount.stat("bytes_read") + mount.stat("bytes_written") < 4e6);
    mount.unmount();
    let image = fs::metadata(&disk.image).unwrap();
    assert_eq!(image.len(), 1 << 40);
    assert!(image.blocks() * 512 < 4 << 20);
}

#[test]
fn an_ordinary_user_formats_mounts_unmounts_and_checks() {
    let user = OrdinaryUser::new();
    let script = r#"
        mkdir mnt; platterfs mkfs -q disk.img --size 16M
        platterfs mount disk.img mnt -o log=log
        test "$(stat -c '%u %g %a' mnt)" = "$(id -u) $(id -g) 755"
        test "$(stat -c %a disk.img log | uniq)" = 600
        test "$(findmnt -no SOURCE,FSTYPE mnt | xargs)" = "$PWD/disk.img fuse.platterfs"
        echo kept >mnt/file
        (cd mnt; ! platterfs unmount . 2>../complaint); grep -q 'it is busy' complaint
        platterfs unmount mnt
        platterfs fsck disk.img >/dev/null

        platterfs mount -f disk.img mnt & until platterfs stats mnt >/dev/null 2>&1; do sleep 0.05; done
        kill -9 $!; wait $! || true
        platterfs mount -f disk.img mnt & until platterfs stats mnt >/dev/null 2>&1; do sleep 0.05; done
        cat mnt/file
        kill $!; wait $!
        ls mnt"#;
    assert_eq!(user.sh(script).succeeds(), "kept\n");
}

#[test]
fn paths_may_have_spaces_commas_and_any_bytes() {
    let script = r#"
        image=$'a, b\\ \xff.img' directory=$'my\tmount \xfe'
        mkdir "$directory"; platterfs mkfs -q "$image" --size 4M
        platterfs mount "$image" "$directory/"
        trap 'platterfs unmount "$directory" 2>/dev/null || true' EXIT
        ln -s "$directory" link; echo hello >link/file
        platterfs unmount link
        platterfs mount "$image" link -o ro; cat "$directory/file""#;
    assert_eq!(Scratch::new().sh(script).succeeds(), "hello\n");
}

#[test]
fn options_reach_the_mount_table_and_the_later_one_wins() {
    let disk = Disk::new("--size 16M");
    let mount = disk
        .mount("defaults,ro,rw,noexec,sync,noatime,nofail,x-any=1,cache=256K,cache-policy=clock,commit=1");
    let shown = mount.sh("findmnt -no OPTIONS .").succeeds();
    for option in ["rw", "nosuid", "nodev", "noexec", "sync", "noatime"] {
        assert!(shown.split(',').any(|word| word == option), "{option} is not in {shown}");
    }
    fs::write(mount.join("synchronous"), "kept").unwrap();
    mount.kill();

    let before = fs::read(&disk.image).unwrap();
    let mount = disk.mount("ro");
    assert_eq!(fs::read(mount.join("synchronous")).unwrap(), b"kept");
    assert_eq!(fs::write(mount.join("new"), "").unwrap_err().raw_os_error(), Some(libc::EROFS));
    mount.unmount();
    assert!(fs::read(&disk.image).unwrap() == before);
}

//! Tests a function that replaces a file, against power cuts and against calls that fail.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use platterfs::Trial;

fn save(directory: &Path, settings: &str) -> io::Result<()> {
    let mut file = File::create(directory.join("settings.tmp"))?;
    file.write_all(settings.as_bytes())?;
    file.sync_all()?;
    fs::rename(directory.join("settings.tmp"), directory.join("settings"))?;
    File::open(directory)?.sync_all()
}

fn main() -> io::Result<()> {
    let trial = Trial::new(
        |directory, output| {
            save(directory, "volume=11")?;
            Ok(writeln!(output, "saved")?)
        },
        |directory, run| match fs::read_to_string(directory.join("settings"))?.as_str() {
            "volume=11" => Ok(()),
            "volume=3" if run.output.is_empty() => Ok(()),
            other => Err(format!("the settings are {other:?}").into()),
        },
    )
    .setup(|directory| Ok(fs::write(directory.join("settings"), "volume=3")?));

    for verdict in [trial.crashtest()?, trial.faulttest()?] {
        assert!(verdict.passed(), "{verdict}");
        print!("{verdict}");
    }
    Ok(())
}

#[test]
fn saving_survives_power_cuts_and_errors() -> io::Result<()> {
    main()
}

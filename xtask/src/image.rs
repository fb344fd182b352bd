//! The container image, as an archive in the OCI image layout. It holds two static programs and nothing else.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use xshell::{Shell, cmd};

use crate::cargo::{VERSION, scratch};
use crate::cross::Architecture;

const MEDIA_TYPE: &str = "application/vnd.oci.image";
/// The same files give the same bytes.
const TAR: &str =
    "--create --sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner --mode=u=rwX,go=rX";

/// Returns the path of the archive, in `folder`.
pub fn build(shell: &Shell, architectures: &[Architecture], folder: &Path) -> Result<PathBuf> {
    let layout = Layout { shell, folder: scratch("image/layout") };
    shell.remove_path(scratch("image"))?;
    let manifests = architectures.iter().map(|it| layout.add_image(*it));
    let manifests = manifests.collect::<Result<Vec<_>>>()?;
    let mut all = layout.add_json("index", index(manifests))?;
    // The first is the standard's, and containerd reads the second.
    all["annotations"] = json!({
        "org.opencontainers.image.ref.name": VERSION,
        "io.containerd.image.name": format!("localhost/remark:{VERSION}"),
    });
    shell.write_file(layout.folder.join("index.json"), index(vec![all]).to_string())?;
    shell.write_file(layout.folder.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#)?;
    let archive = shell.create_dir(folder)?.join(format!("remark_{VERSION}.oci.tar"));
    layout.pack(&layout.folder, &["blobs", "index.json", "oci-layout"], &archive)?;
    Ok(archive)
}

fn index(manifests: Vec<Value>) -> Value {
    json!({"schemaVersion": 2, "mediaType": media_type("index"), "manifests": manifests})
}

fn media_type(kind: &str) -> String {
    format!("{MEDIA_TYPE}.{kind}.v1+json")
}

struct Layout<'a> {
    shell: &'a Shell,
    folder: PathBuf,
}

impl Layout<'_> {
    /// Each `add` returns the descriptor of what it has added.
    fn add_image(&self, architecture: Architecture) -> Result<Value> {
        let (shell, root, layer) = (self.shell, scratch("image/root"), scratch("image/layer"));
        let (programs, licences) = (root.join("usr/bin"), root.join("usr/share/doc/remark"));
        for package in ["remark-ctl", "remark-k8s"] {
            shell.copy_file(
                architecture.static_binary(shell, package)?,
                shell.create_dir(&programs)?,
            )?;
        }
        shell.copy_file("LICENSE-MIT", shell.create_dir(licences)?.join("copyright"))?;
        self.pack(&root, &["usr"], &layer)?;
        let platform = json!({"os": "linux", "architecture": architecture.name()});
        let mut config = platform.clone();
        config["rootfs"] = json!({"type": "layers", "diff_ids": [self.digest(&layer)?]});
        config["config"] = json!({"Entrypoint": ["/usr/bin/remark-k8s"], "Env": ["PATH=/usr/bin"]});
        cmd!(shell, "gzip --no-name {layer}").quiet().run()?;
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": media_type("manifest"),
            "config": self.add_json("config", config)?,
            "layers": [self.add(&format!("{MEDIA_TYPE}.layer.v1.tar+gzip"), &layer.with_extension("gz"))?],
        });
        let mut descriptor = self.add_json("manifest", manifest)?;
        descriptor["platform"] = platform;
        Ok(descriptor)
    }

    fn add_json(&self, kind: &str, value: Value) -> Result<Value> {
        let file = scratch("image/blob");
        self.shell.write_file(&file, value.to_string())?;
        self.add(&media_type(kind), &file)
    }

    /// Moves the file.
    fn add(&self, media_type: &str, file: &Path) -> Result<Value> {
        let (digest, size) = (self.digest(file)?, file.metadata()?.len());
        self.shell.create_dir(self.folder.join("blobs/sha256"))?;
        std::fs::rename(file, self.folder.join("blobs").join(digest.replace(':', "/")))?;
        Ok(json!({"mediaType": media_type, "digest": digest, "size": size}))
    }

    fn digest(&self, file: &Path) -> Result<String> {
        let line = cmd!(self.shell, "sha256sum {file}").read()?;
        Ok(format!("sha256:{}", line.split(' ').next().context("sha256sum gave no sum")?))
    }

    fn pack(&self, folder: &Path, names: &[&str], to: &Path) -> Result<()> {
        let flags = TAR.split(' ');
        Ok(cmd!(self.shell, "tar {flags...} --file {to} --directory {folder} {names...}")
            .quiet()
            .run()?)
    }
}

#[test]
fn the_manifest_names_this_versions_image() {
    let manifest = include_str!("../../packaging/kubernetes/remark.yaml");
    assert!(manifest.contains(&format!("image: localhost/remark:{VERSION}\n")));
}

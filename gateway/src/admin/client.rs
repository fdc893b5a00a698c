//! The command line's way to the gateway on this machine.

use std::io::ErrorKind;

use anyhow::{Context, Result, anyhow, bail};
use avouch_protocol::{Dirs, files, frame};
use tokio::net::UnixStream;

use super::{
    Actor, Command, Office, Outcome,
    socket::{Answer, MAX_FRAME},
};
use crate::daemon;

pub struct Client(Way);

enum Way {
    Socket(UnixStream),
    /// With no gateway running, commands work on the store itself.
    Direct(Office),
}

impl Client {
    pub async fn connect(dirs: &Dirs) -> Result<Self> {
        let socket = dirs.admin_socket();
        let error = match UnixStream::connect(&socket).await {
            Ok(stream) => return Ok(Self(Way::Socket(stream))),
            Err(error) => error,
        };
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {}
            ErrorKind::PermissionDenied => {
                bail!("only root or the gateway's own account may do this")
            }
            _ => return Err(files::at(&socket)(error).into()),
        }
        let gateway = daemon::open(dirs).await?;
        let actor = Actor::of_this_process(&gateway.member.name);
        Ok(Self(Way::Direct(Office::new(gateway, actor))))
    }

    pub async fn run(&mut self, command: Command) -> Result<Outcome> {
        const GONE: &str =
            "the gateway stopped before it answered; see whether the change was made";
        let stream = match &mut self.0 {
            Way::Direct(office) => return office.execute(command).await,
            Way::Socket(stream) => stream,
        };
        frame::write(stream, &frame::wrap(&serde_json::to_vec(&command)?)).await.context(GONE)?;
        let body = frame::read(stream, MAX_FRAME).await.context(GONE)?.context(GONE)?;
        serde_json::from_slice::<Answer>(&body)?.map_err(|message| anyhow!(message))
    }
}

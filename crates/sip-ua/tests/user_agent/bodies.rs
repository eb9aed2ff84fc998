use sip_ua::*;

fn parts(content_type: &str, body: &[u8]) -> Result<Vec<(String, Vec<u8>)>, ParseError> {
    let parts = Content::new().with_parts([Part::new(content_type, body.to_vec())]).parts()?;
    Ok(parts.iter().map(|part| (part.media_type().to_owned(), part.body().to_vec())).collect())
}

#[test]
fn every_spelling_of_a_multipart_body_gives_the_same_parts() {
    let expected = vec![
        ("application/sdp".into(), b"v=0".to_vec()),
        ("a/b".into(), b"\x01\x00\xff\xfe".to_vec()),
    ];
    let bodies: [&[u8]; 5] = [
        b"--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b\r\nContent-Type: a/b\r\n\r\n\x01\x00\xff\xfe\r\n--b--\r\n",
        b"--b\r\nContent-Type:application/sdp\r\n\r\nv=0\r\n--b\r\ncontent-type :\r\n a/b;x=y\r\n\r\n\x01\x00\xff\xfe\r\n--b--",
        b"--b\nContent-Type: application/sdp\n\nv=0\n--b\nContent-Type: a/b\n\n\x01\x00\xff\xfe\n--b--\n",
        b"preamble\r\n--b \r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b\r\nContent-Type: a/b\r\n\r\n\x01\x00\xff\xfe\r\n--b--\r\nepilogue",
        b"--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b\r\nContent-Type: multipart/related;boundary=b2\r\n\r\n--b2\r\nContent-Type: a/b\r\n\r\n\x01\x00\xff\xfe\r\n--b2--\r\n--b--",
    ];
    for body in bodies {
        assert_eq!(parts("Multipart/Mixed; boundary=\"b\"", body), Ok(expected.clone()));
    }
}

#[test]
fn only_a_whole_line_is_a_boundary() {
    let found =
        parts("multipart/mixed;boundary=b", b"--b\r\n\r\nx --b\r\n--bb\r\n\r\n--b--").unwrap();
    assert_eq!(found, [(String::new(), b"x --b\r\n--bb\r\n".to_vec())]);
}

#[test]
fn a_broken_or_endless_multipart_body_is_an_error() {
    assert!(parts("multipart/mixed", b"--b\r\n\r\nx\r\n--b--").is_err());
    assert!(parts("multipart/mixed;boundary=b", b"--b\r\n\r\ncut short").is_err());
    assert!(
        parts("multipart/mixed;boundary=b", ("--b\r\n\r\nx\r\n".repeat(33) + "--b--").as_bytes())
            .is_err()
    );
}

#[test]
fn a_part_cannot_forge_another() {
    let sly = Part::new("a/b", "\r\n--boundary\r\nContent-Type: c/d\r\n\r\nforged\r");
    let sent =
        [sly.with_header("Content-Disposition", "recipient-list"), Part::sdp(""), Part::sdp("\n")];
    assert_eq!(Content::new().with_parts(sent.clone()).parts().unwrap(), sent);
}

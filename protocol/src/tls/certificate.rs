//! The fields of an X.509 certificate that rustls does not show, or not for version 1.

const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OCTET_STRING: u8 = 0x04;
const OBJECT_ID: u8 = 0x06;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;
const BASIC_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 0x13];

pub(super) struct Outline<'a> {
    /// It has no version field, and nothing after its public key.
    pub(super) is_version_1: bool,
    /// It says that it may sign others. One of version 1 cannot say so, and may if it signed itself.
    pub(super) is_authority: bool,
    pub(super) issuer: &'a [u8],
    /// Unix times.
    pub(super) not_before: u64,
    pub(super) not_after: u64,
    /// Whole, with its header.
    pub(super) public_key_info: &'a [u8],
    pub(super) public_key: PublicKey<'a>,
    /// What the issuer signed.
    pub(super) signed: &'a [u8],
    pub(super) signature_algorithm: &'a [u8],
    pub(super) signature: &'a [u8],
}

pub(super) struct PublicKey<'a> {
    pub(super) algorithm: &'a [u8],
    pub(super) bits: &'a [u8],
}

impl<'a> Outline<'a> {
    pub(super) fn parse(der: &'a [u8]) -> Option<Self> {
        let mut outer = Reader(Reader(der).contents(SEQUENCE)?);
        let (signed, fields) = outer.element(SEQUENCE)?;
        let (signature_algorithm, signature) = (outer.contents(SEQUENCE)?, outer.bits()?);
        let mut fields = Reader(fields);
        let has_version = fields.contents(VERSION).is_some();
        fields.contents(INTEGER)?;
        fields.contents(SEQUENCE).filter(|algorithm| *algorithm == signature_algorithm)?;
        let issuer = fields.contents(SEQUENCE)?;
        let mut validity = Reader(fields.contents(SEQUENCE)?);
        let subject = fields.contents(SEQUENCE)?;
        let (public_key_info, public_key) = fields.element(SEQUENCE)?;
        let is_version_1 = !has_version && fields.0.is_empty();
        Some(Outline {
            is_version_1,
            is_authority: (is_version_1 && subject == issuer)
                || claims_authority(fields) == Some(true),
            issuer,
            not_before: validity.time()?,
            not_after: validity.time()?,
            public_key_info,
            public_key: PublicKey::parse(public_key)?,
            signed,
            signature_algorithm,
            signature,
        })
    }
}

/// Reads the basic constraints from what follows a certificate's public key.
fn claims_authority(mut rest: Reader) -> Option<bool> {
    let mut extensions = Reader(Reader(rest.contents(EXTENSIONS)?).contents(SEQUENCE)?);
    loop {
        let mut extension = Reader(extensions.contents(SEQUENCE)?);
        if extension.contents(OBJECT_ID)? == BASIC_CONSTRAINTS {
            let _is_critical = extension.contents(BOOLEAN);
            let constraints = Reader(extension.contents(OCTET_STRING)?).contents(SEQUENCE)?;
            return Some(Reader(constraints).contents(BOOLEAN)? != [0]);
        }
    }
}

impl<'a> PublicKey<'a> {
    /// From the contents of a `SubjectPublicKeyInfo`.
    pub(super) fn parse(contents: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(contents);
        Some(PublicKey { algorithm: reader.contents(SEQUENCE)?, bits: reader.bits()? })
    }
}

/// DER elements, one after another.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// Takes the next element if it has this tag, and returns it whole, and its contents.
    fn element(&mut self, tag: u8) -> Option<(&'a [u8], &'a [u8])> {
        let (header, len) = match *self.0.strip_prefix(&[tag])? {
            [len @ ..=0x7f, ..] => (2, len.into()),
            [0x81, len, ..] => (3, len.into()),
            [0x82, high, low, ..] => (4, usize::from(u16::from_be_bytes([high, low]))),
            _ => return None,
        };
        let whole = self.0.split_off(..header + len)?;
        Some((whole, &whole[header..]))
    }

    fn contents(&mut self, tag: u8) -> Option<&'a [u8]> {
        self.element(tag).map(|(_, contents)| contents)
    }

    fn bits(&mut self) -> Option<&'a [u8]> {
        self.contents(BIT_STRING)?.strip_prefix(&[0])
    }

    /// A time before 1970 is 0.
    fn time(&mut self) -> Option<u64> {
        let text = self.contents(UTC_TIME).or_else(|| self.contents(GENERALIZED_TIME))?;
        let digits = text.strip_suffix(b"Z").filter(|it| it.iter().all(u8::is_ascii_digit))?;
        let (pairs, []) = digits.as_chunks() else { return None };
        let pairs =
            Vec::from_iter(pairs.iter().map(|[a, b]| i64::from((a - b'0') * 10 + (b - b'0'))));
        let (year, [month, day, hour, minute, second]) = match pairs.split_last_chunk()? {
            (&[year @ ..50], rest) => (2000 + year, *rest),
            (&[year], rest) => (1900 + year, *rest),
            (&[century, year], rest) => (100 * century + year, *rest),
            _ => return None,
        };
        // Years that begin in March end with their leap day.
        let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
        let days = 365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day;
        let seconds = (((days - 719_469) * 24 + hour) * 60 + minute) * 60 + second;
        Some(seconds.try_into().unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
        let contents = parts.concat();
        [&[tag, 0x81, contents.len() as u8][..], &contents].concat()
    }

    #[test]
    fn a_certificate_is_outlined_and_no_damage_to_it_panics() {
        let (algorithm, bits) = (element(SEQUENCE, &[b"rsa"]), element(BIT_STRING, &[b"\0bits"]));
        let (name, key) = (element(SEQUENCE, &[b"me"]), element(SEQUENCE, &[&algorithm, &bits]));
        let validity = element(SEQUENCE, &[b"\x17\x0d700101000001Z\x17\x0d700101000002Z"]);
        let fields = [b"\x02\x01\x07", &algorithm[..], &name, &validity, &name, &key];
        let der = element(SEQUENCE, &[&element(SEQUENCE, &fields), &algorithm, &bits]);
        let outline = Outline::parse(&der).unwrap();
        assert!(outline.is_version_1 && outline.issuer == b"me" && outline.signature == b"bits");
        assert_eq!((outline.not_before, outline.not_after), (1, 2));
        for position in 0..der.len() {
            assert!(Outline::parse(&der[..position]).is_none());
            for byte in 0..=u8::MAX {
                Outline::parse(&[&der[..position], &[byte], &der[position + 1..]].concat());
            }
        }
    }

    #[test]
    fn both_kinds_of_time_are_read() {
        assert_eq!(Reader(b"\x17\x0d700101000001Z").time(), Some(1));
        assert_eq!(Reader(b"\x17\x0d240229120000Z").time(), Some(1_709_208_000));
        assert_eq!(Reader(b"\x18\x0f21000301000000Z").time(), Some(4_107_542_400));
        assert_eq!(Reader(b"\x17\x0d2402291200+0Z").time(), None);
        assert_eq!(Reader(b"\x17\x0d2402").time(), None);
    }
}

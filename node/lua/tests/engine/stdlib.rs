//! The libraries written here. The interop suite compares far more of them with Redis.

use super::*;

#[test]
fn patterns_match_as_in_lua() {
    assert_gives("('hello world'):find('o w')", "5,7");
    assert_gives("('a.b'):find('.', 1, true)", "2,2");
    assert_gives("('key=val'):find('(%w+)=()')", "1,4,key,5");
    assert_gives("('  x '):match('^%s*(.-)%s*$')", "x");
    assert_gives("('f(a(b))c'):match('%b()')", "(a(b))");
    assert_gives("('a]-'):match('[]a-]+')", "a]-");
    assert_gives("('abab'):match('(ab)%1')", "ab");
    assert_gives("('THE (quick) fox'):gsub('%f[%a]%a', '<%0>')", "<T>HE (<q>uick) <f>ox,3");
    assert_gives("('abc'):gsub('', '-')", "-a-b-c-,4");
    assert_gives("('abc'):gsub('.', {a = 1, b = false}, 2)", "1bc,2");
    assert_gives("('ab'):gsub('.', function(c) return (c:gsub('.', '%0%0')) end)", "aabb,2");
    assert_gives("('a=1,b=2'):gmatch('(%w)=(%w)')()", "a,1");
    assert_fails("('a'):find('[a')", "malformed pattern (missing ']')");
}

#[test]
fn json_is_that_of_cjson() {
    assert_gives("cjson.encode({1, 'a/\\n', {}, {x = 0.1 + 0.2}})", r#"[1,"a\/\n",{},{"x":0.3}]"#);
    assert_gives("cjson.encode({[3] = true})", "[null,null,true]");
    assert_gives(r#"unpack(cjson.decode('[1e3, "\\ud83d\\ude00", 0x10]'))"#, "1000,😀,16");
    assert_gives("cjson.decode('null') == cjson.null", "true");
    assert_fails("cjson.encode({[20] = 1})", "Cannot serialise table: excessively sparse array");
    assert_fails("cjson.decode('[1 2]')", "comma or array end but found T_NUMBER at character 4");
}

#[test]
fn binary_formats_have_the_right_bytes() {
    assert_gives("cmsgpack.pack({1, -33, 'a'}, 256):byte(1, -1)", "147,1,208,223,161,97,205,1,0");
    assert_gives(
        "cmsgpack.unpack(cmsgpack.pack(0.1, -2^40, nil, 1.5))",
        "0.1,-1099511627776,nil,1.5",
    );
    assert_gives("cmsgpack.unpack_one('\\1\\2\\3', 1)", "2,2");
    assert_gives("struct.pack('>!4 b i2 s', 1, -2, 'a'):byte(1, -1)", "1,0,255,254,97,0");
    assert_gives("struct.unpack('B c0 <h', '\\2hi\\254\\255')", "hi,-2,6");
    assert_gives("bit.band(-1, 255), bit.lshift(1, 31), bit.tohex(255, 4)", "255,-2147483648,00ff");
}

#[test]
fn a_seed_gives_the_numbers_of_lrand48() {
    assert_gives("(function() math.randomseed(0) return math.random(1e6) end)()", "170829");
}

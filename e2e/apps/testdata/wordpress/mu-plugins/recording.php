<?php
// Sends no request, keeps the last mail in a file, and records each check of a password.
add_filter('pre_http_request', fn() => new WP_Error('offline', 'This site makes no requests.'));
add_filter('pre_option_show_avatars', fn() => '0');
add_filter('pre_wp_mail', fn($_, $mail) => (bool) file_put_contents(WP_CONTENT_DIR . '/mail', $mail['message']), 10, 2);
add_filter('check_password', function ($right) {
    file_put_contents(WP_CONTENT_DIR . '/checks', "check\n", FILE_APPEND);
    return $right;
});

<?php
// Sends no request and no mail, and records each check of a password.
add_filter('pre_http_request', fn() => new WP_Error('offline', 'This site makes no requests.'));
add_filter('pre_wp_mail', '__return_true');
add_filter('check_password', function ($right) {
    file_put_contents(WP_CONTENT_DIR . '/checks', "check\n", FILE_APPEND);
    return $right;
});
